"""Copy files without their near-duplicate rows: the work behind `lshstore dedup`."""
