"""From a `SwitchingLayer`'s arguments to the engines, and back to its results."""
