"""Speed and accuracy figures. docs/performance.md and docs/accuracy.md say how to read them."""
