"""The least-squares solutions, for any kind of delivery.

The modules here are those that the steps call, and the folders hold their parts. It may import `instrument`,
`parallel`, and what they may.
"""
