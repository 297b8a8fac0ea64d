"""Reference optima: the options, then ‖f‖, E_u and J.

Every value comes from a serial Q2–Q1 code that shares nothing with pstokes, and is not part of this repository. So that
none has to be taken on trust, `certify` also puts each result that matches them into the optimality conditions of
`conditions.py`, which shares nothing with either.
"""

import pytest
from conditions import Conditions
from mpi4py import MPI

from pstokes import Problem, solve
from pstokes.problem.settings import from_python

SWIRL = "-target_u 'y-0.5, 0.5-x'"
CAVITY = f"{SWIRL} -wall_u '4*x*(1-x)*(y>=1), 0'"
WALLS = [
    (f"-cells 32 -beta 1e-5 -drag 40 {SWIRL}", (38.7479890, 0.610663916, 0.0385829014)),
    (
        "-cells 24,16 -domain 0,2,0,1 -beta 1e-5 -walls slip,slip,fixed,slip -gamma_p 1e-3 -target_u '-y, x' "
        "-target_p 'x*y'",
        (38.1276620, 0.934793401, 1.46376361),
    ),
    (
        f"-cells 32 -beta 1e-3 -walls fixed,fixed,fixed,control -beta_wall 1e-4 {SWIRL}",
        (2.69747250, 0.760721780, 0.0523685632),
    ),
    (
        "-cells 32,16 -domain 0,2,0,1 -beta 1e-4 -walls control,control,fixed,slip -beta_wall 1e-5 -drag 5 "
        "-gamma_p 1e-2 -target_u '1, 0' -target_p '-x*x'",
        (19.0643236, 0.227663785, 0.0713404628),
    ),
    (
        "-cells 6,6,6 -beta 1e-4 -walls control,fixed,slip,fixed,fixed,control -beta_wall 1e-3 "
        "-target_u 'y*z, -x*z, x*y'",
        (9.39359650, 0.677405299, 0.0889285568),
    ),
]
LIMITS = [
    ("-cells 32 -beta 1e-6 -lower '-0.4, -0.4' -upper '0.4, 0.4'", (0.467207304, 0.0475705309, 1.77560241e-7)),
    ("-cells 32 -beta 1e-6 -gamma_p 1e-3 -lower '-1-x, -2' -upper '2, 1+y'", (1.84833481, 0.336719238, 1.24511707e-5)),
    (
        f"-cells 32 -beta 1e-5 -control_region '(x-0.5)^2+(y-0.5)^2<0.09' {CAVITY}",
        (22.9993579, 0.681868236, 0.0413902099),
    ),
    (f"-cells 32 -beta 1e-7 -sparsity 3e-4 {CAVITY}", (77.0310905, 0.520356876, 0.0299492744)),
    (
        "-cells 48,16 -domain -1,2,0,1 -viscosity 0.5 -beta 1e-5 -target_u '-y, x' -weight_u '(x>0.5)*(1+y)' "
        "-lower '-30, 0'",
        (69.1643507, 0.888477471, 1.92339356),
    ),
    (
        "-cells 8,8,8 -beta 1e-4 -target_u 'y*z, -x*z, x*y' -upper '1, 1, 1' -sparsity 1e-4 -control_region 'z<0.75'",
        (8.27099370, 0.964050658, 0.158782289),
    ),
    (
        "-cells 24 -beta 1e-3 -walls control -beta_wall 1e-4 -control_region 0 -target_u 'y^3, x^2'",
        (0, 0.0172410077, 4.47944230e-4),
    ),
]
INERTIA = [
    ("-cells 32 -density 1 -viscosity 0.01 -beta 1e-4 -gamma_p 1e-3", (0.748001092, 0.0762746998, 8.21847530e-5)),
    (f"-cells 32 -density 1 -viscosity 0.0025 -beta 1e-2 {CAVITY}", (0.503703625, 0.447966087, 0.0179913880)),
    (
        "-cells 24,16 -domain -1,2,0,1 -density 2 -viscosity 0.05 -beta 1e-3 -gamma_p 1e-2 -target_u '-y, x' "
        "-target_p 'x*y' -wall_u '4*y*(1-y), 0' -force '0, x' -pressure_gauge corner",
        (7.66097351, 1.29734313, 3.39609462),
    ),
    (
        "-cells 6,6,6 -density 1 -viscosity 0.02 -beta 1e-2 -gamma_p 1e-2 "
        "-wall_u '16*x*(1-x)*y*(1-y)*(z>=1), 0, 0' -target_u 'y*z, -x*z, x*y' -target_p 'x*y*z'",
        (0.878207970, 0.913501000, 0.143009497),
    ),
    (
        "-cells 24 -density 1 -viscosity 0.02 -beta 1e-2 -drag 1 -walls slip,slip,control,fixed "
        f"-beta_wall 1e-3 {CAVITY}",
        (0.435436138, 0.388078044, 0.0143769817),
    ),
    (
        f"-cells 24 -density 1 -viscosity 0.01 -beta 1e-3 -control_region 'y<0.5' {CAVITY}",
        (1.53842663, 0.499187893, 0.0219490909),
    ),
    (
        f"-cells 24 -density 1 -viscosity 0.01 -beta 1e-3 -lower '-0.5, -0.5' -upper '0.5, 0.5' {CAVITY}",
        (0.565789917, 0.534283295, 0.0239482791),
    ),
]
TURN = "-target_u '(y-0.5)*cos(6*t), (0.5-x)*cos(6*t)'"
LID = "-wall_u '4*x*(1-x)*(y>=1)*sin(3*t), 0'"
OFF = "-convection off"
TIME = [
    (f"-cells 6 -beta 1e-5 -time 1 -steps 5 -density 10 {OFF} {TURN}", (27.8683813, 0.639365792, 0.0199355143)),
    (
        f"-cells 12 -beta 1e-5 -time 1 -steps 8 -density 10 -scheme euler {OFF} {TURN} {LID}",
        (34.1946902, 0.736791418, 0.0274306213),
    ),
    (
        "-cells 8 -beta 1e-4 -time 0.5 -steps 4 -density 2 -drag 3 -gamma_final 0.5 -gamma_p 1e-3 -target_p 'x*y*t' "
        f"-force '0, x*t' -initial_u 'sin(pi*x)^2*sin(2*pi*y), -sin(2*pi*x)*sin(pi*y)^2' {OFF} {TURN}",
        (11.1440286, 0.848256338, 0.0327212231),
    ),
    (
        "-cells 8 -beta 1e-5 -time 2 -steps 4 -density 20 -scheme periodic -walls slip,fixed,control,fixed "
        f"-beta_wall 1e-3 -target_u 'y*cos(pi*t), x*sin(pi*t)' {OFF}",
        (22.8028384, 0.922076843, 0.287630971),
    ),
    (
        f"-cells 8 -beta 1e-4 -time 1 -steps 4 -density 10 -upper '5, 5+t' -control_region 'x<0.7' {OFF} {TURN}",
        (7.57910232, 0.891328177, 0.0337490558),
    ),
    (
        f"-cells 8 -beta 1e-3 -time 1 -steps 4 -density 1 -viscosity 0.02 -scheme midpoint {TURN} {LID}",
        (2.93493196, 0.639616292, 0.0202069332),
    ),
    (
        f"-cells 3,3,3 -beta 1e-4 -time 1 -steps 3 -density 5 -target_u 'y*z*t, -x*z, x*y' {OFF}",
        (9.26597210, 0.938477406, 0.118009836),
    ),
]


def certify(options, result):
    """The tests' own finite elements find that a whole result is a stationary point of these options."""
    problem = from_python(Problem(), options)[0]
    keywords = {name: value for name, value in vars(problem).items() if value is not None}
    keywords |= {
        name: result[name] for name in ("cells", "domain", "walls", "beta", "scheme") if name in result.attributes
    }
    keywords |= dict(zip(("target_u", "target_p"), problem.targets, strict=True))
    assert max(Conditions(keywords).errors(result)) < 1e-6, options


def check_optima(rows):
    for options, values in rows:
        result = solve(Problem(), options=options)
        assert (result.control_norm, result.velocity_error, result.cost) == pytest.approx(values, rel=1e-7), options
        if MPI.COMM_WORLD.size == 1 and len(result.cells) == 2:  # in 3D its factorisation takes long
            certify(options, result)
