"""An interior-point method whose linear algebra is cut at the seams."""
