"""All that is known of time labels: whether they run forward, their step, which are absent, and what comes next.

`TimeAxis` is what the rest of the library asks. It needs pandas, so it is imported only once there are labels.
"""
