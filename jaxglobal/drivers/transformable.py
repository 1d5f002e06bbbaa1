from jaxglobal.drivers import compiled


def solve(engine, objective):
    return compiled.result(engine, compiled.advance(engine, objective, engine.init(), 2**30)[0])
