-- Argo CD's health check for all of Reweave's resources.

local status = obj.status or {}
if status.observedGeneration ~= obj.metadata.generation then
  return { status = "Progressing", message = "waiting for the operator" }
end

local conditions = {}
for _, condition in ipairs(status.conditions or {}) do
  conditions[condition.type] = condition
end

local function is(name, value)
  return conditions[name] ~= nil and conditions[name].status == value
end

local function because(health, name)
  return { status = health, message = conditions[name].message }
end

if obj.kind == "RepairJob" then
  if is("Failed", "True") then
    return because("Degraded", "Failed")
  elseif is("Complete", "True") then
    return { status = "Healthy" }
  elseif status.phase == "Suspended" then
    return { status = "Suspended" }
  end
  return { status = "Progressing", message = status.phase }
end

-- Anything else may pass by itself, as when what a resource names is applied after it.
local lasting = { CatalogLost = true, InvalidSpec = true, NameTaken = true, StripesUnreadable = true }
for _, name in ipairs({ "Accepted", "Ready", "UpToDate" }) do
  if is(name, "False") then
    return because(lasting[conditions[name].reason] and "Degraded" or "Progressing", name)
  end
end
if is("Redundant", "False") then
  return because("Degraded", "Redundant")
end
return { status = is("Ready", "True") and "Healthy" or "Progressing" }
