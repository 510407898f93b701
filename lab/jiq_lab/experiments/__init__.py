"""The experiments of the papers that jiq rests on, run again."""
