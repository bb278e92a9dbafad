"""Values that the tests compare with. `test_known_values.py` derives each again, without fastfk."""

# By collocation of the integral equation, `reference.collocation`:
RICCATI = 0.6987392301627  # D^0.5 u = 1 - u², from 0, at t = 1
STIFF_DECAY = 0.00670749880377  # D^0.6 u = -1e4 u², from 1, at t = 1
DEPLETED = 1.14172404168e-5  # D^0.8 u = -u / (1e-4 + u), from 1, at t = 3
BRUSSELATOR = [1.706502172199, 1.940414058005]  # the manual's, at t = 100
WINNING_PHASE = 0.92168672136373  # Allen-Cahn on 31 nodes, in the middle, at t = 1000

# By Laplace inversion or a closed form:
RELAXATION = 0.427583576155807  # D^0.5 u = -u, from 1, at t = 1: e · erfc(1)
SPRING = [-0.1809587651288, 0.0678565578186]  # D^0.9 (x, y) = (y, -x), from (1, 0), at t = 10
AFTER_A_PULSE = 0.00465779297986  # D^0.5 u + u = 1 for 5 ≤ t < 6, at t = 20
TABULATED_SINE = 0.815526135736  # D^0.5 u = sin t, interpolated between halves, at t = 9.5
INFLOW = [0.790257402300, 0.546361039850]  # D^0.7 u + u' = 0.1 u'', u(0) = 1, at x = 0.5, 1; t = 1
GROWING_ROD = 18.219050399624578  # u_t = u'' + 2.4 u + 1 on 63 nodes, in the middle, at t = 50
FOURTH_MOMENT = 1.14918243e-6  # of the area under an Ornstein-Uhlenbeck path from 0, at t = 0.1
BAGLEY_TORVIK = [
    2.952583880039,
    -2.848380869390,
]  # y'' + (D^1.5 y + y) / 2 = 8 [t ≤ 1], at 1 and 10
BREAKTHROUGH = 0.333070788  # C_t + D^0.5 C / 2 + C_x = 0.1 C_xx, C(0) = 1, at x = t = 1
ULTRASLOW = 0.798465119926  # the orders weighted by 6γ(1 - γ), λ = 0.1, from 1, at t = 5
HALF_DERIVATIVE = -0.228263660797  # Riemann and Liouville's, of exp(-t²), at t = 1

# By its sine series: the paper's example (c) itself, at x = -0.5, 0 and 0.5, and t = 1.
EXAMPLE_C = [0.36416162486235, 0.53047461197868, 0.45053365651915]

# By Rayleigh and Ritz's method: the first eigenvalues of the Riesz Laplacian on (-1, 1).
CAUCHY_WELL = [1.1577738837, 2.7547547422, 4.3168010666]  # α = 1
HOLTSMARK_WELL = 1.5975035457  # α = 1.5
