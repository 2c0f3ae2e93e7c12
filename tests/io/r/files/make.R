# Writes the files in this folder. Needs R with sf, sp, haven and bit64: Rscript make.R
library(sf)
library(sp)

types <- data.frame(
  count = c(4L, NA, -666666666L),
  price = c(1.5, NA, NaN),
  sold = c(TRUE, NA, FALSE),
  town = c("NA", NA, "Doña"),
  latin = iconv(c("Århus", "b", "c"), "UTF-8", "latin1"),
  kind = factor(c("semi", NA, "flat"), levels = c("semi", "flat", "hut")),
  grade = ordered(c("low", "high", "low"), c("low", "high")),
  day = as.Date(c("2021-03-04", NA, "1600-01-02")),
  time = as.POSIXct(c("2021-01-05 12:30", NA, "2021-07-05 01:00"), tz = "Europe/Rome"),
  row.names = c("north", "south", "west")
)
types$long <- bit64::as.integer64(c("9007199254740993", NA, "-5"))
types$scaled <- scale(c(2, 4, 6))
types$xy <- cbind(x = 1:3, y = 4:6)
types$answer <- haven::labelled_spss(c(2, 1, 9), c(yes = 1, no = 2, refused = 9), na_values = 9)
types$down <- 3:1
types$code <- as.character(c(7L, NA, 12L))
saveRDS(types, "types.rds")
saveRDS(types, "types_version_2.rds", version = 2, compress = "xz")

homes <- data.frame(name = factor(c("c", "a", "b")), rooms = c(5, 3, 4))
sorted <- homes[order(homes$rooms), ]
nested <- homes
nested$visits <- list(1, 1:2, "x")
double <- function(x) 2 * x
fitted <- lm(rooms ~ 1, homes)
save(homes, double, sorted, fitted, nested, file = "workspace.RData", compress = "bzip2")
save(double, file = "function.rda")

long <- structure(list(i = 1:2e9), class = "data.frame", row.names = c(NA, -2e9L))
saveRDS(long, "long.rds")

polygons <- st_sf(value = c(1.5, 2.5), outline = st_as_sfc(c(
  "POLYGON ((0 0, 9 0, 9 9, 0 9, 0 0), (1 1, 1 8, 8 8, 8 1, 1 1))",
  "MULTIPOLYGON (((10 0, 19 0, 19 9, 10 9, 10 0), (11 1, 11 8, 18 8, 18 1, 11 1)),
   ((12 2, 17 2, 17 7, 12 7, 12 2), (13 3, 13 4, 14 4, 14 3, 13 3)))"
), crs = 27700))
mixed <- st_sf(value = 1:6, geometry = st_as_sfc(c(
  "POINT (1 2)", "POINT EMPTY", "MULTIPOINT (1 2, 3 4)", "MULTILINESTRING ((0 0, 1 1))",
  "GEOMETRYCOLLECTION (POINT (1 2), LINESTRING (0 0, 1 1))", "POLYGON EMPTY"
)))
points <- st_sf(value = 1:2, geometry = st_as_sfc(c("POINT (1 2)", "POINT (3 4)"), crs = 4326))
lines <- st_sf(value = 1, geometry = st_as_sfc("LINESTRING (0 0, 1 2)"))
sp_polygons <- as(polygons, "Spatial")
sp_points <- as(points, "Spatial")
sp_lines <- as(lines, "Spatial")
save(polygons, mixed, points, sp_polygons, sp_points, sp_lines, file = "maps.rda")
