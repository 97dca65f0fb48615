from trn_nav.config.loading import load_config
from trn_nav.pipeline.wiring import Pipeline
from trn_nav.records import NavState
from trn_nav.simulation.scenarios import build

pipeline = Pipeline(load_config("multirotor"))
outputs = [output for _, record in build("multirotor").records() for output in pipeline.push(record)]
last = [output for output in outputs + pipeline.finish() if isinstance(output, NavState)][-1]
print("position", *last.pose.p.round(3))
print("sigma", *(last.covariance.diagonal()[:3] ** 0.5).round(3))
