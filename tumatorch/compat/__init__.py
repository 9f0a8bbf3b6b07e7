"""Every old key, weight name and format, translated once as it comes in."""
