"""From a file or an array to a result, by one way: open, analyse, plan, execute and write."""
