-- The sources are written to read well in JupyterLab and as plain Markdown, without front matter.
-- This filter gives Quarto what it would have taken from there.

local function source_path()
  return pandoc.path.make_relative(quarto.doc.input_file, quarto.project.directory)
end

-- Quarto takes any link to a notebook for a link to a page, so website/finish.py fills in the address.
local DOWNLOAD = '<p class="download"><a>Download this chapter</a>'
  .. " and run it wherever mlkedft is installed.</p>"

local function describe_image(image)
  if #image.caption > 0 and not image.attributes["fig-alt"] then
    image.attributes["fig-alt"] = pandoc.utils.stringify(image.caption)
  end
  return image
end

-- website/reference.py writes what follows from the code: the options, and the lists of notebooks.
local function generated_blocks()
  local path = { quarto.project.directory, "reference", "_appended", source_path() .. ".md" }
  local file = io.open(pandoc.path.join(path))
  if not file then
    return {}
  end
  local text = file:read("a")
  file:close()
  return pandoc.read(text, "markdown-smart").blocks
end

-- The sidebar does not list the source notebooks, so each links to the packages that hold it.
local function trail()
  local folders = pandoc.path.split(source_path())
  local depth = #folders - (folders[#folders] == "index.ipynb" and 2 or 1)
  local links = pandoc.Inlines({})
  for level = 2, depth do
    local target = string.rep("../", #folders - 1 - level) .. "index.ipynb"
    links:extend({ pandoc.Link(level == 2 and "mlkedft" or folders[level], target), pandoc.Str(" / ") })
  end
  return pandoc.Div(pandoc.Plain(links), { class = "trail" })
end

local function open_page(page)
  local first = page.blocks[1]
  if not page.meta.title and first and first.t == "Header" and first.level == 1 then
    page.meta.title = pandoc.MetaInlines(page.blocks:remove(1).content)
  end
  if page.meta.title then
    page.meta.pagetitle = pandoc.utils.stringify(page.meta.title)
  end
  first = page.blocks[1]
  if first and first.t == "BlockQuote" then
    page.meta.subtitle = pandoc.MetaInlines(pandoc.utils.blocks_to_inlines(page.blocks:remove(1).content))
  end
  if source_path():match("^nbs/%d%d_[^/]+%.ipynb$") then
    page.blocks:insert(1, pandoc.RawBlock("html", DOWNLOAD))
  elseif source_path():match("^nbs/support/") then
    page.blocks:insert(1, trail())
  end
  page.blocks:extend(generated_blocks())
  return page
end

return { { Image = describe_image, Pandoc = open_page } }
