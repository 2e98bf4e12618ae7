"""A small simulator for throw.toml: by how many metres does a ball with air drag miss a mark 40 m away?

Usage: python3 throw.py SPEED ANGLE. It stands for any program that takes numbers and prints one.
"""

import math
import sys

MARK, GRAVITY, DRAG, STEP = 40.0, 9.81, 0.01, 0.005


def distance(speed, degrees):
    x, y = 0.0, 2.0
    vx, vy = speed * math.cos(math.radians(degrees)), speed * math.sin(math.radians(degrees))
    while y + vy * STEP > 0:
        x, y = x + vx * STEP, y + vy * STEP
        slowing = DRAG * math.hypot(vx, vy) * STEP
        vx, vy = vx - slowing * vx, vy - slowing * vy - GRAVITY * STEP
    return x - vx * y / vy


speed, angle = map(float, sys.argv[1:] or (20, 45))
landing = distance(speed, angle)
print(f"landed at {landing:.2f} m")
print(abs(landing - MARK))
