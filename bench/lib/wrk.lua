-- Sends the requests in the file BENCH_REQUESTS in turn. A zero byte ends each.
local requests, last = {}, 0
for text in io.open(os.getenv("BENCH_REQUESTS"), "rb"):read("*a"):gmatch("(%Z+)%z") do
  requests[#requests + 1] = text
end

function request()
  last = last % #requests + 1
  return requests[last]
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format('{"requests":%d,"micros":%d,"p99":%d,"errors":%d}\n', summary.requests, summary.duration,
    latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
