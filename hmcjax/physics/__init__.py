"""What a defect and its nuclei do. No sampler and no files."""
