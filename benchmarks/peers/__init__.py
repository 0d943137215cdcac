"""What hmcjax is timed against. None of them uses its kernels."""
