-- One case a line. One without SELECT stands for `SELECT id, CASE AS v FROM t`.
-- Arithmetic
n / 2
n / k
7 / 2
n div k
n div 2 + 1
n % k
mod(n, 3)
pmod(n, 3)
pmod(n, k)
x % 2
x / 0
n / 0
n % 0
m / 0
q / NULL
try_divide(k, n)
try_divide(m, n)
try_mod(k, n)
n + k * 2
-n
- x
-m
n - -1
n * 1.5
n * 1e0
n + 0.25
n * 2L
n * 1.5D
x * 1.1
x + m
m + 1
m - 0.005
m * m
m * 1.175
m / 3
m / k
m / 0.7
m % 0.3
k / m IS NULL OR id > 9
m / 3 * 3
m * m * m * m * 1.0001
CAST(m AS DECIMAL(38,18)) * CAST(m AS DECIMAL(38,18))
CAST(m AS DECIMAL(38,18)) / 7
CAST(m AS DECIMAL(38,10)) + CAST(m AS DECIMAL(38,30))
100.0 * k / 3
1.0 / 3
0.1 + 0.2
0.1 + 0.2 = 0.3
num + 1
num * 1.5
num / 2
n * 9223372036854775807
2147483647 + CAST(id AS INT)
n & 6
n | 8
n ^ 2
n << 2
~n
abs(n)
abs(m)
abs(x)
sign(x)
signum(n)
round(x)
round(x, 1)
round(x, -2)
round(x * 0.5, 5)
round(1.005e0, 2)
round(m)
round(m, 1)
round(m, 5)
round(m, -1)
round(n, -1)
round(m / 7, 2)
bround(x)
bround(m, 1)
bround(25, -1)
ceil(x)
ceiling(m)
floor(x)
floor(m)
floor(n / 2)
rint(x)
sqrt(n)
cbrt(27)
exp(k)
ln(n)
log(k)
log(2, k)
log10(x)
log2(8)
log1p(k)
pow(k, 2)
power(0, -1)
power(2, k)
sin(x) + cos(k)
atan2(n, k)
degrees(pi())
isnan(x)
nanvl(sqrt(n), 0)
factorial(k)
greatest(n, k, 3)
least(n, q)
greatest(m, 1.234)
least(d, d2)
hex(n)
bin(k)
-- Casts
CAST(x AS INT)
CAST(m AS INT)
CAST(m AS DOUBLE)
CAST(x AS DECIMAL(12,2))
CAST(x AS DECIMAL)
CAST(m AS DECIMAL(5,1))
CAST(m AS DECIMAL(3,1))
try_cast(m AS DECIMAL(3,1))
CAST(n AS SMALLINT)
try_cast(n AS SMALLINT)
CAST(x AS STRING)
CAST(x * 1e10 AS STRING)
CAST(n / 1 AS STRING)
CAST(m AS STRING)
CAST(n * 1.0 AS STRING)
CAST(m / 3 AS STRING)
CAST(d AS STRING)
CAST(ts AS STRING)
CAST(ok AS STRING)
CAST(ok AS INT)
CAST(n AS BOOLEAN)
CAST(num AS INT)
CAST(num AS DOUBLE)
CAST(num AS DECIMAL(6,2))
CAST(' 12 ' AS BIGINT)
CAST('1.5' AS INT)
try_cast('1.5' AS INT)
try_cast(s AS INT)
try_cast('1e3' AS DECIMAL(6,1))
try_cast('1.5d' AS DOUBLE)
try_cast('1,5' AS DOUBLE)
CAST('-Infinity' AS DOUBLE) < x
try_cast('Yes' AS BOOLEAN)
try_cast('on' AS BOOLEAN)
CAST(iso AS DATE)
CAST(iso AS TIMESTAMP)
try_cast(us AS DATE)
try_cast('20240131' AS DATE)
try_cast('2024-02-30' AS DATE)
CAST('2024-03-10T14:05:09.5+02:00' AS TIMESTAMP)
CAST('2024-03-10 14:05:09Z' AS TIMESTAMP)
CAST('2024-03-10 4:5' AS TIMESTAMP)
CAST(ts AS DATE)
CAST(d AS TIMESTAMP)
CAST(ts AS BIGINT)
CAST(ts AS DOUBLE)
CAST(n AS TIMESTAMP)
CAST(d AS INT)
CAST(x AS FLOAT)
CAST(n AS LONG)
n::string
string(m)
int(x)
double(num)
date(ts)
DATE '2024-02-29' = d
TIMESTAMP '2024-01-01 00:00:00' < ts
-- Comparisons and conditions
id = '1'
num = 7
num > 6.5
num IN (7, 12)
id IN ('1', '2')
d = '2024-01-31'
d > '2024-1-1'
ts >= '2024-01-01'
ts > d
d BETWEEN '2024-01-01' AND '2024-12-31'
m = 12.5
m > x
x = 2.5
x IN (2.5, 1)
n == 7
n != 7
opt <=> 'v'
opt <=> NULL
opt IS DISTINCT FROM 'v'
q NOT IN (3, NULL)
NOT ok
ok AND q > 0
if(n > 0, 'plus', 'minus')
if(ok, n, 0.5)
if(q IS NULL, NULL, m)
if(n = 0, 0, k / n)
CASE WHEN n > 0 THEN 1 ELSE 0 END
CASE WHEN n > 0 THEN m ELSE 0 END
CASE WHEN n > 0 THEN x ELSE m END
CASE WHEN n > 0 THEN num ELSE 0 END
CASE WHEN n > 0 THEN d ELSE ts END
CASE g WHEN 'x' THEN 'one' WHEN 'y' THEN 'two' END
CASE WHEN n <> 0 THEN k / n END
m / CASE WHEN ok THEN 3 ELSE 7 END
coalesce(opt, g, 'none')
coalesce(q, 0.5)
coalesce(m, 0)
coalesce(q, num)
nvl(opt, 'z')
ifnull(q, 0)
nvl2(opt, 1, 2)
nullif(q, 3)
k / nullif(n, 0)
zeroifnull(q)
isnull(opt)
isnotnull(opt)
-- Text
"g"
g = "x"
`g`
'a' 'b'
'it\'s'
'it''s'
length('a\tb\\')
'\u00e9\101\q'
r'\d'
concat(g, opt)
concat(g, '-', n, m, d)
concat('x=', x)
g || opt
g || n + 1
n + 1 || g
concat_ws('-', g, opt, n)
concat_ws(opt, 'a', 'b')
concat_ws('|', split(csv, ','), 'end')
length(s)
octet_length(s)
length(n)
upper(s)
lower(s)
initcap(s)
reverse(s)
substring(s, 1, 3)
substring(s, 0, 3)
substring(s, -3)
substring(s, -20, 10)
substr(s, 5)
substr(s, k, k)
substring(s FROM 2 FOR 2)
substring(d, 1, 7)
left(s, k)
right(s, k)
right(s, 40)
substring_index(csv, ',', 2)
substring_index(csv, ',', -1)
split_part(csv, ',', 2)
split_part(csv, ',', -1)
instr(s, 'e')
instr(s, '')
locate('e', s)
locate('e', s, 4)
position('b' IN s)
find_in_set('b', csv)
lpad(id, 4, '0')
lpad(s, 5, '*')
rpad(g, 4, 'ab')
rpad(g, k)
repeat(g, k)
trim('  a b ')
length(trim('\ta '))
ltrim('Rd', s)
rtrim('2', s)
trim(BOTH 'a3' FROM s)
trim(LEADING '0' FROM num)
trim('a', s)
btrim(s, 'a3')
replace(s, 'e', 'E')
replace(s, 'p')
replace(s, '', '-')
translate(s, 'abe', 'AB')
overlay(s PLACING '__' FROM 2)
startswith(s, 'Red')
endswith(s, '3')
contains(s, 'b')
s LIKE 'R%'
s LIKE '_1%'
s NOT LIKE '%-%'
s ILIKE 'red%'
'50%' LIKE '50\%'
n LIKE '%7'
ascii(s)
chr(65 + id)
levenshtein(s, 'Red')
soundex('Robert')
format_string('%s-%d', g, n)
format_string('%05d|%-4s|%.2f%%', n, g, x)
format_string('%x', n)
format_number(x, 2)
format_number(x, 0)
format_number(m, 1)
format_number(n, 0)
url_encode(s)
base64(s)
base64(repeat(s, 9))
CAST(unbase64(base64(s)) AS STRING)
hex(s)
-- Regular expressions
s RLIKE '\\d+'
s RLIKE '\d'
s NOT RLIKE '^[A-Z]'
s REGEXP '3$'
rlike(s, '(?i)^red')
regexp_like(s, '^\\w+ \\w+')
regexp_extract(s, '(\\d+)')
regexp_extract(s, '([a-z]+)(\\d+)', 2)
regexp_extract(s, '\\w+', 0)
regexp_extract(s, '(x)?([a-z])', 1)
regexp_extract(s, '\\d+', 1)
regexp_extract(s, '(?<=-)(\\d+)', 1)
regexp_extract(s, '(\\p{L}+)\\s', 1)
regexp_extract_all(s, '(\\d+)')
regexp_substr(s, '\\d\\d')
regexp_count(s, '[aeiou]')
regexp_replace(s, '\\d+', '#')
regexp_replace(s, '[^a-zA-Z0-9]', '')
regexp_replace(s, '\\W', '_')
regexp_replace(s, '([a-z])(\\d)', '$2$1x')
regexp_replace(s, '\\s+', '\\$')
regexp_replace(s, '\\d*', '-')
regexp_replace(s, '\\p{Punct}', '')
regexp_replace(s, '[\\w.-]+$', '<$0>')
regexp_replace(s, '\\b', '|')
regexp_replace(s, '(.)\\1', '$1')
regexp_replace(s, 'p++', '')
split(csv, ',')
split(csv, ',', 2)
split(s, '\\s+')
split(s, '[-\\d]')
split('a.b', '.')
split('a|b', '\\|')
split('abc', '')
split('', ',')
-- Hashes
md5(s)
sha1(s)
sha2(s, 256)
sha2(s, 512)
sha2(concat_ws('||', g, n), 0)
crc32(s)
hash(s)
hash(n)
hash(1)
hash(g, n, x, m, d, ts, ok)
xxhash64(s)
xxhash64(n, g, 1)
xxhash64(x, m, d, ts, ok)
-- Dates and times
year(d)
quarter(d)
month(ts)
day(d)
dayofmonth(iso)
dayofweek(d)
weekday(d)
dayofyear(d)
weekofyear(d)
hour(ts)
minute(ts)
second(ts)
hour(d)
monthname(d)
dayname(d)
extract(YEAR FROM d)
extract(dow FROM d)
extract(week FROM ts)
extract(SECOND FROM ts)
date_part('month', ts)
date_part('doy', d)
date_part('epoch', ts)
d + 1
d - 30
1 + d
d2 - d
d + INTERVAL 1 DAY
d - INTERVAL 1 MONTH
d + INTERVAL '1' YEAR
d + INTERVAL 36 HOURS
ts + INTERVAL 90 MINUTES
ts - INTERVAL 1 MONTH
ts + INTERVAL '2 days'
date_add(d, 45)
date_add(iso, -1)
date_add(ts, CAST(k AS INT))
date_sub(d, 1)
datediff(d2, d)
datediff(ts, '2020-01-01')
datediff(DAY, d, ts)
dateadd(MONTH, 1, ts)
timestampadd(HOUR, 5, ts)
timestampdiff(MINUTE, d, ts)
timestampdiff(MONTH, d, d2)
timestampdiff(YEAR, ts, d2)
add_months(d, 1)
add_months(d, -13)
months_between(d2, d)
months_between(ts, d)
months_between(ts, d, false)
last_day(d)
next_day(d, 'Mon')
trunc(d, 'MM')
trunc(d, 'year')
trunc(d, 'week')
trunc(d, 'day')
date_trunc('MONTH', ts)
date_trunc('quarter', d)
date_trunc('HOUR', ts)
date_trunc('DD', ts)
date_trunc('second', ts)
make_date(2024, id, 1)
make_date(2023, 2, 29)
make_timestamp(2024, 1, id, 8, 30, 1.5)
date_format(d, 'yyyy-MM-dd')
date_format(ts, 'yyyyMMdd HH:mm:ss.SSS')
date_format(ts, 'EEEE, d MMMM yy')
date_format(ts, 'E MMM h:mm a')
date_format(ts, "yyyy-MM-dd'T'HH:mm:ssXXX")
date_format(d, 'yyyy-\'Q\'Q')
date_format(d, 'D')
date_format(d, '%Y')
date_format(d, 'YYYY-ww')
date_format(iso, 'dd.MM.yyyy')
to_date(iso)
to_date(ts)
to_date(us, 'MM/dd/yyyy')
to_date(us, 'M/d/y')
to_date(us, 'dd/MM/yyyy')
to_date('20240131', 'yyyyMMdd')
to_date('5 jan 24', 'd MMM yy')
to_date('2024-03', 'yyyy-MM')
try_to_timestamp(us, 'dd/MM/yyyy')
try_to_timestamp(s)
to_timestamp(iso)
to_timestamp('03/10/2024 02:05 PM', 'MM/dd/yyyy hh:mm a')
to_timestamp('2024-03-10T14:05:09.12-05:00', "yyyy-MM-dd'T'HH:mm:ss.SSSXXX")
unix_timestamp(ts)
unix_timestamp(d)
unix_timestamp('2024-03-10 14:05:09')
unix_timestamp(us, 'MM/dd/yyyy')
from_unixtime(n)
from_unixtime(n, 'yyyy-MM')
from_unixtime(n / 1000)
timestamp_seconds(n)
timestamp_millis(n)
unix_millis(ts)
unix_seconds(ts)
unix_date(d)
from_utc_timestamp(ts, 'America/New_York')
from_utc_timestamp(ts, '+05:30')
to_utc_timestamp(ts, 'America/New_York')
to_utc_timestamp('2024-03-10 02:30:00', 'America/New_York')
current_date() > d
datediff(current_date, d) > 0
year(current_timestamp()) > 2000
-- Lists, maps and structs
array(1, 2, n)
array(m, 1)
array(g, opt)
array(10, 20, 30)[0]
array(10, 20, 30)[3]
split(csv, ',')[0]
get(split(csv, ','), 1)
element_at(split(csv, ','), -1)
element_at(split(csv, ','), 2)
try_element_at(split(csv, ','), 2)
size(split(csv, ','))
size(array())
array_contains(split(csv, ','), 'b')
array_contains(array(g, opt), 'v')
array_position(split(csv, ','), 'q')
array_join(array(g, opt), '|')
array_join(array(g, opt), '|', '?')
array_distinct(split(csv, ','))
array_remove(split(csv, ','), 'q')
array_append(split(csv, ','), opt)
array_union(array(1, 2), array(k, 1))
array_intersect(array(3, 2, 1), array(k, 1))
array_except(array(1, 2, 2, 3), array(k))
array_max(array(n, k, q))
array_compact(array(g, opt))
sort_array(array(n, q, k))
sort_array(array(n, q, k), false)
array_sort(array(n, q, k))
reverse(split(csv, ','))
slice(split(csv, ','), 2, 2)
slice(split(csv, ','), -2, 1)
concat(array(1), array(k))
flatten(array(array(1), array(2, 3)))
array_repeat(g, 2)
sequence(1, 3)
sequence(id, 2)
sequence(0, 10, 5)
sequence(d, d + 2)
transform(array(1, 2), v -> v / 2)
filter(split(csv, ','), v -> v <> 'q')
exists(array(n, k), v -> v > 5)
aggregate(array(1, 2), 0, (a, b) -> a + b)
map('a', n, 'b', k)['b']
map('a', 1)[g]
element_at(map('x', 1), g)
map_keys(map('a', n))
struct(n, g)
struct(n + 1 AS next, 2)
named_struct('a', n, 'b', g).b
-- JSON
get_json_object(js, '$.c')
get_json_object(js, '$.a')
get_json_object(js, '$.a.b')
get_json_object(js, '$.l')
get_json_object(js, '$.l[1]')
get_json_object(js, '$.l[2].z')
get_json_object(js, '$.l[*]')
get_json_object(js, '$.t')
from_json(js, 'c STRING, n INT, t BOOLEAN')
from_json(js, 'struct<c:string>').c
from_json(js, 'a STRING').a
from_json(js, 'a STRUCT<b: INT>').a.b
json_array_length(get_json_object(js, '$.l'))
to_json(struct(n, g, opt, x, m, d, ts, ok))
to_json(named_struct('l', split(csv, ','), 's', struct(k)))
-- Aggregates
SELECT count(*), count(opt), count(DISTINCT g), count(1) FROM t
SELECT count(DISTINCT g, q) FROM t
SELECT count_if(n > 0), count(*) FILTER (WHERE ok) FROM t
SELECT sum(n), sum(x), sum(m), sum(num) FROM t
SELECT sum(n) FROM t WHERE id > 9
SELECT avg(n), avg(x), avg(m), mean(k) FROM t
SELECT g, avg(m), avg(DISTINCT q) FROM t GROUP BY g
SELECT sum(m) / count(*), sum(k) / count(k) FROM t
SELECT round(100.0 * sum(CASE WHEN ok THEN 1 ELSE 0 END) / count(*), 2) FROM t
SELECT min(s), max(d), min(m), max(ts) FROM t
SELECT stddev(k), stddev_pop(k), variance(k), var_pop(m), corr(k, id) FROM t
SELECT median(k), percentile(k, 0.25), median(m) FROM t
SELECT percentile_approx(k, 0.5) FROM t
SELECT approx_count_distinct(g) FROM t
SELECT max_by(s, n), min_by(s, n), max_by(opt, x * -1) FROM t
SELECT g, sort_array(collect_list(q)), sort_array(collect_set(q)) FROM t GROUP BY g
SELECT g, size(array_agg(opt)) FROM t GROUP BY g
SELECT g, concat_ws(',', sort_array(collect_list(opt))) FROM t GROUP BY g
SELECT first(opt, true), last(g), any_value(g) FROM t WHERE id < 3
SELECT bool_and(ok), bool_or(ok), every(id > 0) FROM t
SELECT g, sum(k) FROM t GROUP BY g HAVING avg(k) > 0
SELECT year(d) AS y, count(*) FROM t GROUP BY year(d)
SELECT year(d) AS y, count(*) FROM t GROUP BY y
SELECT id % 2, max(k) FROM t GROUP BY 1
SELECT g, sum(k) FROM t GROUP BY ALL
SELECT g, sum(k), grouping(g) FROM t GROUP BY ROLLUP (g)
SELECT g, sum(k) FROM t GROUP BY g WITH ROLLUP
SELECT DISTINCT g, q / 2 FROM t
-- Windows and the order of nulls
SELECT id FROM t ORDER BY q, id LIMIT 2
SELECT id FROM t ORDER BY q DESC, id LIMIT 4
SELECT id FROM t ORDER BY q NULLS LAST, id LIMIT 1
SELECT id FROM t ORDER BY n / k DESC LIMIT 1
SELECT id, row_number() OVER (ORDER BY opt, id) FROM t
SELECT id, rank() OVER (PARTITION BY g ORDER BY q DESC) FROM t
SELECT id, dense_rank() OVER w FROM t WINDOW w AS (ORDER BY q)
SELECT id, row_number() OVER (ORDER BY id) / 2, ntile(2) OVER (ORDER BY id), percent_rank() OVER (ORDER BY q) FROM t
SELECT id, lag(n) OVER (ORDER BY id), lead(k, 1, 0) OVER (ORDER BY id) FROM t
SELECT id, datediff(d, lag(d) OVER (ORDER BY d)) FROM t
SELECT id, sum(k) OVER (ORDER BY q) FROM t
SELECT id, avg(m) OVER (ORDER BY id ROWS BETWEEN 1 PRECEDING AND CURRENT ROW) FROM t
SELECT id, k / sum(k) OVER () FROM t
SELECT id, last(opt, true) OVER (ORDER BY id), first_value(k) OVER (ORDER BY q, id) FROM t
SELECT id, collect_list(q) OVER (ORDER BY id) FROM t
SELECT id, count(*) OVER (ORDER BY d RANGE BETWEEN INTERVAL 40 DAYS PRECEDING AND CURRENT ROW) FROM t
-- Queries
SELECT id, explode(split(csv, ',')) AS part FROM t
SELECT id, explode_outer(split(opt, ',')) AS part FROM t
SELECT id, posexplode(split(csv, ',')) FROM t
SELECT id, part FROM t LATERAL VIEW explode(split(csv, ',')) parts AS part
SELECT id, part FROM (SELECT *, explode(split(csv, ',')) AS part FROM t)
SELECT * FROM (SELECT g, k FROM t) PIVOT (sum(k) FOR g IN ('x', 'y'))
SELECT n + 1 AS a, a * 2 AS b FROM t
SELECT a.id, b.id FROM t a JOIN t b ON a.k = b.id + 1
SELECT a.id AS l, b.id AS r FROM t a JOIN t b ON a.opt <=> b.opt
SELECT a.id FROM t a LEFT ANTI JOIN t b ON a.id = b.k
SELECT /*+ BROADCAST(b) */ a.id FROM t a LEFT SEMI JOIN t b ON a.id = b.k
SELECT id FROM t WHERE k > (SELECT avg(k) FROM t)
SELECT id FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE b.k = a.id + 1)
SELECT id FROM t WHERE id NOT IN (SELECT q FROM t)
SELECT k FROM t UNION SELECT m FROM t
SELECT num FROM t UNION ALL SELECT k FROM t
SELECT v / 2 FROM (SELECT 1 AS v UNION ALL SELECT 2.5)
SELECT q FROM t EXCEPT SELECT k FROM t
WITH halves AS (SELECT id, k / 2 AS half FROM t) SELECT sum(half) FROM halves
SELECT * EXCEPT (s, csv, js, iso, us) FROM t
SELECT a / b FROM VALUES (1, 2), (3, 4) AS v(a, b)
-- Where DataFusion's own way differs
sqrt(x) > 1
greatest(-sqrt(x), 1D)
x * double('inf') - x * double('inf') < 0
q ^ q
to_json(struct(n AS orderId))
named_struct('a', n, 'b', k) = named_struct('b', n, 'a', k)
array_max(array(array(1, q), array(1, 2)))
from_json(js, 'l STRING').l
from_json('{"a": {"x": 1.50}}', 'a STRING').a
get_json_object('{"a":1,"a":2}', '$.a')
get_json_object('{"a":{"x":-0,"x":2}}', '$.a')
SELECT max(struct(g, q)) FROM t
SELECT max_by(struct(g, q), struct(g, q)), min_by(id, struct(g, q)) FROM t
SELECT count(*) FROM t WHERE id > 9 GROUP BY ROLLUP (g)
SELECT g, count(*) FROM t GROUP BY CUBE (g) HAVING count(*) > 1 OR g = 'y'
SELECT CAST(k AS DECIMAL(38,0)) FROM t UNION ALL SELECT CAST(m AS DECIMAL(38,10)) FROM t
SELECT x / (y + 1) FROM VALUES (10.25, 2) AS v(x, y)
