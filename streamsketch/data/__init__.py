"""The one way in for data: a `Source` yields `Block`s, whose columns a `Schema` describes."""
