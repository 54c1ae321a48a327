"""The hash tables: slots for the random families, and cells for the adaptive one."""
