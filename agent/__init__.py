"""The inside of feederlens. The public interface is `import feederlens`."""

__version__ = "0.2.0"
