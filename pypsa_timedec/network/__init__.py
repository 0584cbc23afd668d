"""All that touches PyPSA and linopy."""
