from labshadow.data.storage import RunDirectory


def load(path, **options):
    return RunDirectory.open(path).load(**options)
