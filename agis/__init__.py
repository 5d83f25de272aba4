"""agis"""
