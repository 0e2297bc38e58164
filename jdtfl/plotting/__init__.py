"""The look of every figure. Importing its modules loads matplotlib."""
