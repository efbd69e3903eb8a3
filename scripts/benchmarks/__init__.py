"""Programs that measure speed, fit and separation."""
