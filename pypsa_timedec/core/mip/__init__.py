"""Integer variables: mixed-integer programs on windows."""
