"""What a fit knows of the true curve: standard errors, bands and draws, also of derivatives."""
