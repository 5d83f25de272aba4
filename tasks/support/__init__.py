"""What all steps share: the run in hand, retries and records, passes and shards as tasks, and what the UI shows.

It may import `models` and the science.
"""
