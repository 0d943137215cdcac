"""Nuclear spin baths: sites, coherence, the spin model and its moves."""
