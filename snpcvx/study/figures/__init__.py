"""The figures of the objective-gap study."""
