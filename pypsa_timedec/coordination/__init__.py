"""APP, A-APP and the polish: from independent pieces to one dispatch."""
