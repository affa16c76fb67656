"""The extraction of weighted rows from a linear sketch's state.

`steps.py` turns a state into a weighted sample in five steps, each in a file of its own:

1. `peeling` takes out every row that is alone in a bucket, which may leave another one alone.
   These are the *exact rows*, and they are a uniform sample. A tier that keeps some of its rows is
   a *crowd*. If there is none, the exact rows are all the data, and the other steps are skipped.
2. `counting` finds how many rows each bucket of a crowd holds.
3. `importance` gives each exact row and each bucket a norm for the question at hand. A bucket whose
   norm stands clear of the crowd's noise holds one *heavy* row among its *light* ones.
4. `reading` takes the light rows out of each bucket, as so many copies of the typical row. What is
   left is the heavy row, with some noise.
5. `selection` keeps the exact rows and the heavy buckets, and weighs each by one over the chance
   that such a row is found. `guard` leaves out those whose count is in doubt, or warns.

The second step has words of its own:

- The *pilot* is a median fit to the exact rows alone, which no miscounted bucket can have misled.
- A *gauge* is a combination of columns on which most rows read about the same. So the reading of a
  bucket tells how many rows it holds. A *step* is what one more row adds to a reading.
- A heavy row *breaks* a gauge if it reads far from the others on it.
- A *tally* is a group of columns that add up to 1 in each row, which makes the best of gauges.
- A *lever* is a row that is far out in a feature, and so pulls hard on that feature's coefficient.
- The *load* of a crowd is the mean number of rows in its buckets.
- The *doubt* of a count is by how much it may be off.
"""
