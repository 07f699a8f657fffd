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
  end
  return page
end

return { { Image = describe_image, Pandoc = open_page } }
