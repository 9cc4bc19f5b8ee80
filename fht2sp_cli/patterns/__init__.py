"""The algorithms, as patterns: which pixel of each column a line takes. Nothing here knows of images.

This file and `method` import no NumPy, so that the command line can list and check algorithms quickly.
"""

# Each algorithm's class, as module.Class within this package.
ALGORITHMS = {
    "fht2sp": "fht2sp.Fht2sp",
    "fht2dt": "fht2dt.Fht2dt",
    "asd2": "asd2.Asd2",
    "khm": "khm.Khm",
    "brady-yong": "brady_yong.BradyYong",
    "fht2ds": "fht2ds.Fht2ds",
    "fht2ss": "fht2ss.Fht2ss",
    "fht2st": "fht2st.Fht2st",
    "fht2ms": "fht2ms.Fht2ms",
    "fht2mt": "fht2mt.Fht2mt",
}
