// Unpacking the images of pictures.py.

async function decoded(url) {
  const image = new Image();
  await new Promise((resolve, reject) => {
    image.onload = resolve;
    image.onerror = reject;
    image.src = url;
  });
  const { width, height } = image;
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(image, 0, 0);
  const colours = context.getImageData(0, 0, width, height).data;
  const codes = new Uint8Array(width * height);
  for (let at = 0; at < codes.length; at++) codes[at] = colours[4 * at];
  return { width, height, codes };
}

// One image's bytes, at its own resolution and at halves of it.
class Pixels {
  static async of(picture, data) {
    const pixels = new Pixels();
    pixels.picture = picture;
    pixels.tile = data.tile;
    pixels.levels = [{ ...(await decoded(picture.whole)), reduction: picture.reduction }];
    pixels.tilesAcross = Math.ceil(data.nx / data.tile);
    pixels.starts = new Int32Array(pixels.tilesAcross * Math.ceil(data.ny / data.tile)).fill(-1);
    if (picture.atlas) {
      pixels.atlas = await decoded(picture.atlas);
      const across = pixels.atlas.width / data.tile;
      picture.tiles.forEach((place, number) => {
        const row = Math.floor(number / across);
        pixels.starts[place] = (row * pixels.atlas.width + (number % across)) * data.tile;
      });
    }
    return pixels;
  }

  value(code) {
    return this.picture.soft * Math.sinh((code - this.picture.zero) * this.picture.step);
  }

  // Returns the coarsest level that has a byte for each `size` pixels.
  level(size) {
    while (this.levels.at(-1).reduction < size / 1.2) this.levels.push(this.halved());
    return this.levels.find((level) => level.reduction >= size / 1.2);
  }

  // A clear pixel stands for its four, so that no source drops out.
  halved() {
    const old = this.levels.at(-1);
    const { zero, step, soft, noise } = this.picture;
    const clear = Math.asinh((5 * noise) / soft) / step;
    const width = Math.ceil(old.width / 2);
    const height = Math.ceil(old.height / 2);
    const codes = new Uint8Array(width * height);
    for (let y = 0; y < old.height; y++) {
      for (let x = 0; x < old.width; x++) {
        const code = old.codes[y * old.width + x];
        const at = (y >> 1) * width + (x >> 1);
        const distance = code ? Math.abs(code - zero) : 0;
        const isHigher = distance > clear && distance > Math.abs(codes[at] - zero);
        if (!codes[at] || isHigher) codes[at] = code;
      }
    }
    return { width, height, codes, reduction: 2 * old.reduction };
  }

  tileStart(x, y) {
    return this.starts[Math.floor(y / this.tile) * this.tilesAcross + Math.floor(x / this.tile)];
  }

  code(level, x, y) {
    const start = level === this.levels[0] && this.atlas ? this.tileStart(x, y) : -1;
    if (start >= 0) {
      return this.atlas.codes[start + (y % this.tile) * this.atlas.width + (x % this.tile)];
    }
    const row = Math.floor(y / level.reduction);
    return level.codes[row * level.width + Math.floor(x / level.reduction)];
  }
}
