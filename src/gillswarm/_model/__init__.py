"""Models as immutable data: expression trees, reactions and events."""
