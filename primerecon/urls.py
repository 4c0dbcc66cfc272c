from django.urls import include, path, re_path

from settlement.api.errors import unknown_route

urlpatterns = [
    path("api/v1/", include("settlement.api.urls")),
    re_path(r"^api/", unknown_route),
    path("", include("settlement.dashboard.urls")),
]
