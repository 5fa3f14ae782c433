"""What a run keeps, and what a user gets.

A run keeps only `Moments`. `review` reads from them whether an error bar can be trusted, and states
each doubt as a `Concern`. `delta` carries error bars through functions of means, and `precision`
says whether a target is met. `Estimate` and the other results print as tables and draw plots.
"""
