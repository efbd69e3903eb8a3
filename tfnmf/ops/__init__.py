"""Pure tensor maths. Internal: nothing here is part of the public interface."""
