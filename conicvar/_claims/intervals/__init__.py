"""Does an interval hold its level over a cone, and how long is it beside the shortest that does?"""
