"""The flows by which an operator looks after runs from the UI: publish, compare, verify, replay, repair and prune.

It may import the rest of `flows` but for `deployments`, and whatever `flows` may.
"""
