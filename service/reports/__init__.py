"""Reports on recorded or calculated days: explanations, compositions, reconciliations and reviews."""
