"""The experiments of Nabati and Yu, run again, drawn, and set beside the paper's claims."""
