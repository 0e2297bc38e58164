"""The paper's figures, its claims with their verdicts, and the page that shows them."""
