"""The programs behind the manual. Run them from the checkout's root, with `python -m`."""
