class AddStatus < ActiveRecord::Migration[6.1]
  disable_ddl_transaction!

  def change
    add_column :posts, :status, :status, default: "draft", null: false
    add_column :posts, :history, :status, array: true
    rename_column :posts, :title, :headline
    add_index :posts, :tags, using: :gin, algorithm: :concurrently
  end
end
