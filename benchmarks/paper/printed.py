"""The figures that the paper prints."""

REPLICATIONS = 100  # behind every figure below

# For each ρ: the RMSE of its estimate, and log₁₀ of the white and of the plug-in discrepancy.
TABLE_1 = {
    0.0: (0.0411, None, -7.27),
    0.3: (0.0392, -5.30, -6.73),
    0.6: (0.0241, -4.18, -6.17),
    0.9: (0.0065, -2.65, -5.01),
}

# The log-log slopes of the RMSE and of the discrepancy.
FIGURE_2 = (-0.503, -0.947)

# 100 times the mean and the standard deviation of the MSE: Gaussian, Laplace and Student-t₃.
TABLE_2 = {
    "Adapted, true ρ": ((0.239, 0.052), (0.229, 0.063), (0.207, 0.085)),
    "Adapted, plug-in ρ": ((0.239, 0.052), (0.229, 0.063), (0.207, 0.085)),
    "Adapted, white": ((0.240, 0.052), (0.230, 0.063), (0.207, 0.085)),
    "Conventional sequential": ((0.250, 0.053), (0.239, 0.066), (0.215, 0.087)),
    "Sequential discrete": ((0.243, 0.052), (0.234, 0.067), (0.209, 0.087)),
    "Convex discrete": ((0.266, 0.055), (0.256, 0.069), (0.231, 0.087)),
    "Fourier": ((0.291, 0.053), (0.280, 0.070), (0.255, 0.084)),
    "B-spline": ((0.301, 0.054), (0.291, 0.070), (0.266, 0.084)),
    "Gaussian kernel": ((0.264, 0.054), (0.253, 0.071), (0.226, 0.091)),
}

# The same, for each length.
TABLE_3 = {
    50: {
        "Conventional sequential": ((0.195, 0.068), (0.218, 0.100), (0.162, 0.094)),
        "Sequential discrete": ((0.195, 0.069), (0.218, 0.100), (0.162, 0.094)),
        "Convex discrete": ((0.228, 0.072), (0.253, 0.102), (0.204, 0.098)),
        "Fourier": ((0.201, 0.070), (0.223, 0.103), (0.170, 0.100)),
        "B-spline": ((0.216, 0.070), (0.238, 0.104), (0.180, 0.101)),
        "Gaussian kernel": ((0.271, 0.074), (0.294, 0.111), (0.228, 0.119)),
    },
    100: {
        "Conventional sequential": ((0.133, 0.050), (0.122, 0.057), (0.112, 0.083)),
        "Sequential discrete": ((0.127, 0.049), (0.117, 0.056), (0.107, 0.080)),
        "Convex discrete": ((0.164, 0.063), (0.162, 0.074), (0.170, 0.093)),
        "Fourier": ((0.145, 0.049), (0.134, 0.064), (0.125, 0.089)),
        "B-spline": ((0.156, 0.053), (0.145, 0.064), (0.134, 0.094)),
        "Gaussian kernel": ((0.226, 0.058), (0.215, 0.076), (0.196, 0.118)),
    },
    200: {
        "Conventional sequential": ((0.075, 0.029), (0.074, 0.030), (0.066, 0.037)),
        "Sequential discrete": ((0.074, 0.028), (0.072, 0.030), (0.064, 0.036)),
        "Convex discrete": ((0.097, 0.031), (0.097, 0.035), (0.129, 0.065)),
        "Fourier": ((0.088, 0.031), (0.084, 0.030), (0.076, 0.042)),
        "B-spline": ((0.097, 0.031), (0.094, 0.032), (0.083, 0.044)),
        "Gaussian kernel": ((0.166, 0.038), (0.163, 0.039), (0.146, 0.066)),
    },
}
