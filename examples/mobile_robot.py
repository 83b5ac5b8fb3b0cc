"""A wheeled robot drives round a circle, and swerves where an obstacle stands on it.

Its compass is read at every step, and wraps at half a turn. Its position is fixed only now and then, between two steps.
The clock gives Unix times. Lengths are in metres, times in seconds and angles in radians.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

from casppd import control

START, PERIOD, STEPS = 1.8e9, 0.2, 125
RADIUS, TURNING_RATE = 4.0, 0.25
OBSTACLE, OBSTACLE_RADIUS, CLEARANCE = np.array([-3.0, 2.9]), 0.6, 0.2
DEVIATIONS = np.array([0.05, 0.05, 0.03])  # of a fix in x and y, and of the compass


def velocity(pose, drive):
    return ca.vertcat(drive[0] * ca.cos(pose[2]), drive[0] * ca.sin(pose[2]), drive[1])


def robot(horizon):
    ocp = control.Problem(final_time=horizon)
    pose = ocp.state("pose", 3)  # x, y and the heading
    drive = ocp.control("drive", 2, lower=[0, -1.5], upper=[1.6, 1.5])  # the speed and the rate of turning
    ocp.set_der(pose, velocity(pose, drive))
    return ocp, pose, drive


ocp, pose, drive = robot(horizon=4.0)
angle = TURNING_RATE * (ocp.t - START)
goal = RADIUS * ca.vertcat(ca.cos(angle), ca.sin(angle))
ocp.subject_to(ca.sumsqr(pose[:2] - OBSTACLE) >= (OBSTACLE_RADIUS + CLEARANCE) ** 2, penalty=100)
ocp.minimize(ocp.integral(ca.sumsqr(pose[:2] - goal) + 0.05 * ca.sumsqr(ocp.der(drive))))
controller = ocp.controller(control.Shooting([0, 0.2, 0.4, 0.6, 0.8, 1.2, 1.6, 2.0, 2.6, 3.2, 4.0]))

ocp, pose, _ = robot(horizon=8 * PERIOD)
prior = ([RADIUS, 0, np.pi / 2], 0.1)
estimator = ocp.estimator(control.Shooting(8), pose, DEVIATIONS**2, 1e-4, prior, periods=[0, 0, 2 * np.pi])

random = np.random.default_rng(0)
true_pose, applied = np.array([RADIUS + 0.2, -0.1, np.pi / 2]), None
poses, estimates, compass, fixes = [], [], [], []
for now in START + PERIOD * np.arange(STEPS):
    compass.append(np.angle(np.exp(1j * random.normal(true_pose[2], DEVIATIONS[2]))))
    estimates.append(estimator.step([np.nan, np.nan, compass[-1]], applied, time=now))
    applied = controller.step(estimates[-1], time=now)
    poses.append(true_pose)
    for tenth in range(1, 11):  # the real robot, whose wheels slip
        true_pose = true_pose + PERIOD / 10 * velocity(true_pose, random.normal(applied, 0.1)).full().ravel()
        if tenth < 10 and random.random() < 0.03:
            fixes.append(random.normal(true_pose[:2], DEVIATIONS[:2]))
            estimator.step([*fixes[-1], np.nan], applied, time=now + tenth * PERIOD / 10)
poses, estimates = np.array(poses), np.array(estimates)
gap = np.linalg.norm(poses[:, :2] - OBSTACLE, axis=1).min() - OBSTACLE_RADIUS
print(f"With {len(fixes)} fixes in {STEPS} steps, the robot passes the obstacle at a distance of {gap:.2f} m")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
left.add_patch(plt.Circle((0, 0), RADIUS, fill=False, color="0.6", linestyle="--", label="path"))
left.add_patch(plt.Circle(OBSTACLE, OBSTACLE_RADIUS, color="0.4", label="obstacle"))
left.plot(*poses[:, :2].T, label="robot")
left.plot(*np.transpose(fixes), "C3x", markersize=4, label="position fix")
left.set(aspect="equal", xlabel="x in m", ylabel="y in m")
left.legend(loc="center")
right.plot(PERIOD * np.arange(STEPS), compass, "C3.", markersize=3, label="compass")
right.plot(PERIOD * np.arange(STEPS), estimates[:, 2], label="estimate")
right.set(xlabel="seconds", ylabel="heading in rad")
right.legend()
figure.savefig("mobile_robot.png")
plt.show()
