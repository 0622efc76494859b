from ssm._cli import run

run()
