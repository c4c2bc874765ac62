"""The global method: a master problem on SCIP that relaxes the bilevel program, tightened by cuts until it is exact."""
