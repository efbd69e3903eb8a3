"""Where work runs: this process, local workers or Ray. It knows devices, not audio."""
