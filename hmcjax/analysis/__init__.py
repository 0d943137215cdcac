"""What the draws say: summaries, metrics, diagnostics, plots and the report."""
