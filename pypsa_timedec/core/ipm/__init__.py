"""An interior-point method whose linear algebra is decomposed into blocks of time."""
