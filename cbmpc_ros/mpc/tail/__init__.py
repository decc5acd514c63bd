"""A short horizon's safe end: a few long steps that follow it, and keep the limits too."""
