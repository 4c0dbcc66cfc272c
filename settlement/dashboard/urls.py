from settlement.dashboard.pages import modules

urlpatterns = [pattern for module in modules() for pattern in module.urlpatterns]
