"""Figures, the paper's claims and the HTML page. The only part that imports matplotlib."""
