"""The inside of feederlens. The public interface is `import feederlens`."""

__version__ = "0.1.0"
