"""The drawing and the style of every figure. Importing these modules loads matplotlib."""
