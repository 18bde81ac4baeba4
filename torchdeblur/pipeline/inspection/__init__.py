"""Look at the data before restoring them: mask what never passed the optics, and mend what can be mended."""
